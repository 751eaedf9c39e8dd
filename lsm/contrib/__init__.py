"""Back ends for other people's frameworks. Each needs the extra of its own name."""
