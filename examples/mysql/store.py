"""Puts a table in MySQL or MariaDB behind a Larder cache.

`HGETALL sku-1` reads a product, `HSET sku-1 name kettle stock 3` writes it, and `DEL sku-1` deletes it.
docs/applications.md has the contract.
"""

import hmac
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import LifoQueue
from typing import Any

import pymysql
from pymysql.cursors import Cursor

Json = dict[str, Any]

COLUMNS = ("name", "stock")
LONGEST_KEY = 255
LARGEST_REQUEST = 1 << 20
CONNECTIONS = 4
SCHEMA = (
    f"""CREATE TABLE IF NOT EXISTS products (
        sku varbinary({LONGEST_KEY}) PRIMARY KEY, name varchar(200), stock int CHECK (stock >= 0))""",
    # A stamp outlasts its product, or a late write could bring a deleted one back.
    f"""CREATE TABLE IF NOT EXISTS product_stamps (
        sku varbinary({LONGEST_KEY}) PRIMARY KEY, stamp char(32) NOT NULL)""",
)
# The errors for which the data is at fault: too long, out of range, of another type, or against a constraint.
BAD_DATA = {1264, 1265, 1366, 1406, 3819, 4025}


def connect() -> "pymysql.Connection[Cursor]":
    return pymysql.connect(
        host=os.environ.get("MYSQL_HOST", "127.0.0.1"),
        port=int(os.environ.get("MYSQL_PORT", "3306")),
        user=os.environ.get("MYSQL_USER", "shop"),
        password=os.environ.get("MYSQL_PASSWORD", ""),
        database=os.environ.get("MYSQL_DATABASE", "shop"),
        sql_mode="STRICT_ALL_TABLES",
        charset="utf8mb4",
    )


# None stands for a connection that is yet to be opened.
pool: "LifoQueue[pymysql.Connection[Cursor] | None]" = LifoQueue()
for _ in range(CONNECTIONS):
    pool.put(None)


@contextmanager
def transaction() -> Iterator[Cursor]:
    """After an error the connection is closed, which rolls back."""
    idle, reusable = pool.get(), None
    try:
        connection = idle or connect()
        try:
            with connection.cursor() as cursor:
                yield cursor
            connection.commit()
            reusable = connection
        finally:
            if reusable is None and connection.open:
                connection.close()
    finally:
        pool.put(reusable)


def is_sku(key: object) -> bool:
    """A key that is not text comes as an object."""
    return isinstance(key, str) and len(key.encode()) <= LONGEST_KEY


def load(cursor: Cursor, request: Json) -> Json:
    skus = [key for key in request["keys"] if is_sku(key)]
    found = {}
    if skus:
        cursor.execute("SELECT sku, name, stock FROM products WHERE sku IN %s", [skus])
        for sku, *values in cursor.fetchall():
            pairs = zip(COLUMNS, values, strict=True)
            found[sku.decode()] = {"fields": {name: str(value) for name, value in pairs if value is not None}}
    return {"items": [found.get(key) if is_sku(key) else None for key in request["keys"]]}


def is_product(item: Json) -> bool:
    fields = item.get("fields")
    return fields is not None and all(name in COLUMNS and isinstance(value, str) for name, value in fields.items())


def store(cursor: Cursor, stamp: str, sku: str, item: Json | None) -> Json:
    if not is_sku(sku) or not (item is None or is_product(item)):
        return {"outcome": "refused", "reason": "a product is a hash with a name and a stock"}
    cursor.execute("SAVEPOINT one_change")
    # This locks the stamp until the end of the transaction.
    cursor.execute(
        "INSERT INTO product_stamps VALUES (%s, %s) ON DUPLICATE KEY UPDATE stamp = GREATEST(stamp, %s)",
        [sku, stamp, stamp],
    )
    cursor.execute("SELECT stamp FROM product_stamps WHERE sku = %s FOR UPDATE", [sku])
    [(latest,)] = cursor.fetchall()
    if latest > stamp:
        return {"outcome": "superseded", "stamp": latest}
    try:
        if item is None:
            cursor.execute("DELETE FROM products WHERE sku = %s", [sku])
        else:
            values = [item["fields"].get(name) for name in COLUMNS]
            cursor.execute(
                "INSERT INTO products (sku, name, stock) VALUES (%s, %s, %s)"
                " ON DUPLICATE KEY UPDATE name = %s, stock = %s",
                [sku, *values, *values],
            )
    except pymysql.Error as error:
        if error.args[0] not in BAD_DATA:
            raise
        cursor.execute("ROLLBACK TO SAVEPOINT one_change")
        return {"outcome": "refused", "reason": error.args[1]}
    return {"outcome": "stored"}


def commit(cursor: Cursor, request: Json) -> Json:
    changes = request["changes"]
    results = {}
    # In the order of the keys, so that two batches cannot deadlock.
    for index in sorted(range(len(changes)), key=lambda index: str(changes[index]["key"])):
        results[index] = store(cursor, request["stamp"], changes[index]["key"], changes[index]["item"])
    return {"results": [results[index] for index in range(len(changes))]}


def recent(cursor: Cursor, request: Json) -> Json:
    """The table does not say which products are new, so this goes by their keys."""
    cursor.execute(
        "SELECT sku FROM products WHERE sku > %s ORDER BY sku LIMIT %s", [request["cursor"] or "", request["limit"]]
    )
    keys = [sku.decode() for (sku,) in cursor.fetchall()]
    return {"keys": keys, "cursor": keys[-1] if keys else None}


ROUTES = {"/load": load, "/commit": commit, "/recent": recent}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        length = int(self.headers.get("Content-Length", "0"))
        if length > LARGEST_REQUEST:
            # A client that is cut off in mid-request would not see the answer.
            for done in range(0, length, LARGEST_REQUEST):
                self.rfile.read(min(LARGEST_REQUEST, length - done))
            return self.send_error(413)
        request = self.rfile.read(length)
        if not hmac.compare_digest(self.headers.get("Authorization", ""), f"Bearer {os.environ['STORE_TOKEN']}"):
            return self.send_error(401)
        if self.path not in ROUTES:
            return self.send_error(404)
        try:
            with transaction() as cursor:
                answer = json.dumps(ROUTES[self.path](cursor, json.loads(request))).encode()
        except pymysql.Error as error:
            self.log_error("the database has failed with error %s", error.args[0])
            return self.send_error(500)
        self.send_response(200)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """Every miss is a request."""


class Server(ThreadingHTTPServer):
    # A member makes up to 32 loads at a time for itself, and more for others.
    request_queue_size = 256


def main() -> None:
    with transaction() as cursor:
        for statement in SCHEMA:
            cursor.execute(statement)
    Server(("127.0.0.1", int(os.environ.get("PORT", "8090"))), Handler).serve_forever()


if __name__ == "__main__":
    main()
