"""A file system that knows what a power cut could leave of it, and can fail any call.

Calls go through to real files. Beside them it keeps what the device is sure to hold: a file's bytes
as of its last sync, a directory's names as of its last sync. A cut keeps any subset of the later
changes to names, and for each sector any content that it has had since. Contents are read from the
files at every step, because writes to a mapping pass no seam.
"""

import errno
import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from lsm.disk import fs

WRITES = {"write", "write_at"}
SYNCS = {"sync", "sync_directory"}
CHANGES = WRITES | SYNCS | {"create", "reserve", "rename", "link", "unlink", "mkdir"}
READS = {"open", "read_at", "listdir", "try_lock"}


class Killed(BaseException):
    """The process is dead: none of its calls has any effect."""


@contextmanager
def using(system):
    before, fs.system = fs.system, system
    try:
        yield system
    finally:
        fs.system = before


@contextmanager
def scratch():
    """A temporary directory, in memory where there is such a place."""
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="snaplsm-", dir=memory) as path:
        yield Path(path).resolve()


def read_image(path):
    """A directory as nested dicts of bytes."""
    return {
        each.name: read_image(each) if each.is_dir() else each.read_bytes()
        for each in Path(path).iterdir()
    }


def write_image(path, image):
    shutil.rmtree(path, ignore_errors=True)
    os.mkdir(path)
    for name, content in image.items():
        if isinstance(content, dict):
            write_image(f"{path}/{name}", content)
        else:
            with open(f"{path}/{name}", "wb") as file:
                file.write(content)


class Intercepted(fs.FileSystem):
    """Calls `before(name, *arguments)` ahead of each call. It may raise, or return a write size."""

    def __init__(self, before=None, *, mapped=True):
        self.before = before or (lambda name, *arguments: None)
        self.mapped = mapped
        for name in CHANGES | READS:
            setattr(self, name, self._intercepted(name, getattr(self, name)))

    def _intercepted(self, name, call):
        def intercepted(*arguments, **options):
            size = self.before(name, *arguments)
            if size is not None and name in WRITES:
                fd, data, offset = arguments
                return call(fd, bytes(data)[:size], offset)
            return call(*arguments, **options)

        return intercepted

    def reserves_blocks(self, path):
        return self.mapped


def failure(code):
    return OSError(code, os.strerror(code))


class File:
    def __init__(self, path):
        self.fd = os.open(path, os.O_RDONLY)  # also keeps its inode number from being reused
        self.versions = [self.read()]  # the first is on the device
        self.forgotten = set()  # offsets that a failed sync left clean in memory, yet unwritten

    def read(self):
        return os.pread(self.fd, os.fstat(self.fd).st_size, 0)

    def observe(self):
        content = bytearray(self.read())
        for offset in self.forgotten:
            if offset < len(content):
                content[offset] = self.versions[0][offset] if offset < len(self.versions[0]) else 0
        if content != self.versions[-1]:
            self.versions.append(bytes(content))

    def sync(self):
        self.observe()
        del self.versions[:-1]

    def forget(self):
        old, new = self.versions[0], self.read()
        self.forgotten |= {i for i, byte in enumerate(new) if i >= len(old) or old[i] != byte}
        del self.versions[1:]

    def after_cut(self, random):
        versions, fate = self.versions, random.random()
        if len(versions) == 1 or fate < 0.3:
            return versions[0]
        if fate < 0.5:
            return versions[-1]
        size, sector = len(random.choice(versions)), random.choice([64, 512, 4096])
        choices = [*versions, *versions[-1:] * random.choice([0, 4 * len(versions)])]
        sectors = (
            random.choice(choices)[at : at + sector].ljust(sector, b"\0")
            for at in range(0, size, sector)
        )
        return b"".join(sectors)[:size]


class Folder:
    def __init__(self):
        self.synced = {}
        self.changes = []  # each atomic: names and their new nodes, None for a removal

    def names(self, survives=lambda: True):
        names = dict(self.synced)
        for change in self.changes:
            if survives():
                names |= change
        return {name: node for name, node in names.items() if node is not None}

    def sync(self):
        self.synced, self.changes = self.names(), []

    def files(self):
        for node in {*self.synced.values(), *(n for each in self.changes for n in each.values())}:
            if isinstance(node, Folder):
                yield from node.files()
            elif node is not None:
                yield node

    def after_cut(self, random, only=None):
        odds = random.choice([0, 0.5, 0.5, 0.8, 1])
        names = self.names(lambda: random.random() < odds)
        return {
            name: node.after_cut(random)
            for name, node in sorted(names.items())
            if only is None or name in only
        }


class Disk(Intercepted):
    """Everything under `root`, which starts out all on the device."""

    def __init__(self, root, before, *, mapped, links):
        self._links = links
        self._nodes = {}  # by inode number
        self._descriptors = []
        self.root = self._adopt(str(root))
        super().__init__(before, mapped=mapped)

    def _adopt(self, path):
        if os.path.isdir(path):
            node = Folder()
            node.synced = {name: self._adopt(f"{path}/{name}") for name in os.listdir(path)}
        else:
            node = File(path)
            self._descriptors.append(node.fd)
        self._nodes[os.stat(path).st_ino] = node
        return node

    def _node(self, path_or_fd):
        return self._nodes[os.stat(path_or_fd).st_ino]

    def _name(self, path, node, **others):
        folder, name = os.path.split(path)
        self._node(folder).changes.append({name: node, **others})

    def _opened(self, path, call, *arguments):
        is_new = not os.path.exists(path)
        fd = call(path, *arguments)
        if is_new:
            self._name(path, self._adopt(path))
        return fd

    def create(self, path):
        return self._opened(path, super().create)

    def open(self, path, flags=os.O_RDONLY):
        return self._opened(path, super().open, flags)

    def write(self, fd, data, offset):
        size = super().write(fd, data, offset)
        if forgotten := self._node(fd).forgotten:
            forgotten -= set(range(offset, offset + size))
        return size

    write_at = write

    def sync(self, fd):
        self._node(fd).sync()

    def sync_directory(self, fd):
        if folder := self._nodes.get(os.stat(fd).st_ino):
            folder.sync()

    def fail_sync(self, fd):
        """As Linux does: the pages count as written, so that a second sync succeeds."""
        self._node(fd).forget()

    def rename(self, old, new):
        super().rename(old, new)
        self._name(new, self._node(new), **{os.path.basename(old): None})

    def link(self, old, new):
        if not self._links:
            raise failure(errno.EXDEV)
        super().link(old, new)
        self._name(new, self._node(new))

    def unlink(self, path):
        super().unlink(path)
        self._name(path, None)

    def mkdir(self, path):
        super().mkdir(path)
        self._name(path, self._adopt(path))

    def observe(self, only):
        for name, folder in self.root.names().items():
            if name in only:
                for file in folder.files():
                    file.observe()

    def close(self):
        while self._descriptors:
            os.close(self._descriptors.pop())
