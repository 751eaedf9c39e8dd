"""A web application whose workers all write one store. To serve it:

gunicorn --workers 3 --preload 'examples.web_counter:create_app("visits")'
"""

import tempfile

import lsm


def create_app(path):
    db = lsm.open(path, shared=True)  # each worker inherits this, and takes its own locks
    db.keyspace("visits", keys="str", values="json")

    def count(tx, page):
        visits = tx.keyspace("visits")
        visits[page] = total = visits.get(page, 0) + 1
        return total

    def app(environ, start_response):
        page = environ["PATH_INFO"]
        total = db.transact(lambda tx: count(tx, page))
        start_response("200 OK", [("Content-Type", "text/plain")])
        return [f"{page} has had {total} visits".encode()]

    return app


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        workers = [create_app(place) for _ in range(3)]
        answers = [app({"PATH_INFO": "/hello"}, lambda *_: None) for app in workers]
        print(answers[-1][0].decode())
        workers.clear()
