"""Runs the steps of the compatibility suite with the Python driver. suite_test.go describes them."""

import ssl
import sys
from functools import cache
from typing import Any, cast

from cassandra import ConsistencyLevel
from cassandra.auth import PlainTextAuthProvider
from cassandra.cluster import Cluster, Session
from cassandra.query import UNSET_VALUE, BatchStatement, PreparedStatement


def parse_value(spelled: str) -> object:
    kind, _, text = spelled.partition(":")
    if kind in ("int", "big"):
        return int(text) if kind == "int" else "x" * int(text)
    return {"null": None, "unset": UNSET_VALUE, "text": text, "list": text.split(",")}[kind]


@cache
def prepare(session: Session, cql: str) -> PreparedStatement:
    return session.prepare(cql)


def run(session: Session, kind: str, cql: str, values: list[object]) -> str:
    if kind == "burst":
        futures = [session.execute_async(prepare(session, cql)) for _ in range(cast(int, values[0]))]
        return f"rows={sum(len(list(future.result())) for future in futures)}"
    if kind == "batch":
        batch = BatchStatement()
        for value in values:
            batch.add(prepare(session, cql), [value])
        rows = list(session.execute(batch))
    elif kind == "prepared":
        rows = list(session.execute(prepare(session, cql), values))
    else:
        rows = list(session.execute(cql))
    return f"rows={len(rows)} {rows}"


def main(host: str, port: str, ca_file: str, version: str, compression: str) -> None:
    options: dict[str, Any] = {}
    if version:
        options["protocol_version"] = int(version)
        options["compression"] = False if compression == "none" else compression
    tls = ssl.create_default_context(cafile=ca_file)
    login = PlainTextAuthProvider("cassandra", "cassandra")
    with Cluster([host], int(port), auth_provider=login, ssl_context=tls, **options) as cluster:
        session = cluster.connect("app")
        session.default_consistency_level = ConsistencyLevel.QUORUM
        session.default_fetch_size = 7
        for line in sys.stdin:
            kind, cql, *values = line.rstrip("\n").split("\t")
            try:
                print(run(session, kind, cql, [parse_value(value) for value in values]))
            except Exception as error:  # noqa: BLE001 - an error is a result to compare
                print("error", type(error).__name__, error)


if __name__ == "__main__":
    main(*sys.argv[1:])
