"""The `import` and `export` commands.

An import goes from `source` (bytes to text) through `header`, `cells` and `table_rows`, or through
`json_stream` and `json_rows`, into one ingest. `restoring` loads what `exporting` wrote. An export
goes through `tables`, unless it is JSON Lines, to `destination`.
"""
