"""Runs a client of etcd's JSON gateway: clients.py etcd3gw|patroni URL [USER PASSWORD].

It prints each result, and fails at the first that is not the wanted one.
"""

import sys
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlparse

PATIENCE = 60


def expect(what: str, got: object, want: object) -> None:
    print(f"{what}: {got!r}")
    if got != want:
        sys.exit(f"{what}: want {want!r}")


def run_etcd3gw(url: str) -> None:
    from etcd3gw.client import Etcd3Client

    address = urlparse(url)
    client: Any = Etcd3Client(host=str(address.hostname), port=int(address.port or 0), timeout=PATIENCE)
    expect("the path that it discovers", client.api_path, "/v3/")
    expect("members", sorted(member["name"] for member in client.members()), ["a", "b", "c"])
    expect("create", client.create("gw/a", "1"), True)
    expect("create again", client.create("gw/a", "2"), False)
    expect("replace", client.replace("gw/a", "1", "3"), True)
    expect("replace again", client.replace("gw/a", "1", "4"), False)
    expect("get", client.get("gw/a"), [b"3"])

    events, cancel = client.watch_prefix("gw/", start_revision=client.status()["header"]["revision"])
    expect("a past event", next(events)["kv"]["value"], b"3")
    lease = client.lease(600)
    expect("put", client.put("gw/b", "5", lease), True)
    expect("a new event", next(events)["kv"]["value"], b"5")
    expect("get_prefix", [value for value, _ in client.get_prefix("gw/")], [b"3", b"5"])
    expect("the lease's keys", lease.keys(), [b"gw/b"])
    expect("refresh", lease.refresh(), 600)
    expect("revoke", lease.revoke(), True)
    expect("the lease's end", next(events)["type"], "DELETE")
    cancel()

    lock = client.lock("gw", ttl=600)
    expect("acquire", lock.acquire(), True)
    expect("acquire what is held", client.lock("gw", ttl=600).acquire(), False)
    expect("release", lock.release(), True)
    expect("delete what is not there", client.delete("gw/b"), False)


def await_cluster(node: Any, what: str, read: Callable[[Any], object], want: object) -> Any:
    """Returns the cluster once a node, which reads from a cache that its watch fills, sees what is wanted."""
    deadline = time.monotonic() + PATIENCE
    while read(cluster := node.get_cluster()) != want and time.monotonic() < deadline:
        node.watch(None, 0.02)
    expect(what, read(cluster), want)
    return cluster


def leader_of(cluster: Any) -> object:
    return cluster.leader and cluster.leader.name


def run_patroni(url: str, username: str = "", password: str = "") -> None:
    from patroni.dcs.etcd3 import Etcd3
    from patroni.postgresql.mpp import get_mpp

    def start(name: str) -> Any:
        config = {
            "name": name, "namespace": "app", "scope": f"db{username}", "ttl": 600, "loop_wait": 10,
            "retry_timeout": PATIENCE, "host": urlparse(url).netloc, "username": username, "password": password,
        }
        node: Any = Etcd3(config, get_mpp({}))
        node.get_cluster()
        expect(f"{name} joins", node.touch_member({"state": "running"}), True)
        return node

    first = start("first")
    second = start("second")
    await_cluster(first, "members", lambda c: sorted(m.name for m in c.members), ["first", "second"])
    expect("initialize", bool(first.initialize(sysid="1")), True)
    expect("initialize again", bool(second.initialize(sysid="2")), False)
    expect("the first takes the lead", bool(first.attempt_to_acquire_leader()), True)
    expect("the second tries", bool(second.attempt_to_acquire_leader()), False)
    await_cluster(second, "the leader", leader_of, "first")
    expect("configure", first.set_config_value('{"ttl":600}'), True)
    await_cluster(second, "the configuration", lambda c: c.config and c.config.data, {"ttl": 600})

    cluster = await_cluster(first, "the leader, to itself", leader_of, "first")
    expect("renew", bool(first.update_leader(cluster, None)), True)
    expect("step down", bool(first.delete_leader(cluster.leader)), True)
    await_cluster(second, "the leader after that", leader_of, None)
    expect("the second takes over", bool(second.attempt_to_acquire_leader()), True)
    await_cluster(first, "the new leader", leader_of, "second")


if __name__ == "__main__":
    clients: dict[str, Callable[..., None]] = {"etcd3gw": run_etcd3gw, "patroni": run_patroni}
    clients[sys.argv[1]](*sys.argv[2:])
