"""Creates a table, writes, batches and pages with the Python driver's default settings."""

import sys

from cassandra import ConsistencyLevel
from cassandra.cluster import Cluster
from cassandra.query import BatchStatement, SimpleStatement


def main(host: str, port: int) -> None:
    with Cluster([host], port) as cluster:
        session = cluster.connect("app")
        session.execute("CREATE TABLE python (k int, c int, PRIMARY KEY (k, c))")
        insert = session.prepare("INSERT INTO python (k, c) VALUES (1, ?)")
        insert.consistency_level = ConsistencyLevel.ALL
        session.execute(insert, [0])
        batch = BatchStatement(consistency_level=ConsistencyLevel.ALL)
        for c in range(1, 50):
            batch.add(insert, [c])
        session.execute(batch)
        rows = list(session.execute(SimpleStatement("SELECT c FROM python", fetch_size=7)))

        metadata = cluster.metadata
        nodes = [(node.address, node.datacenter) for node in metadata.all_hosts()]
        columns = list(metadata.keyspaces["app"].tables["python"].columns)
        print(f"cluster {metadata.cluster_name!r}, nodes {nodes}, rows {len(rows)}, columns {columns}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
