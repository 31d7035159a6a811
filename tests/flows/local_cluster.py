"""A real Ray cluster of several nodes on loopback."""

import contextlib
import os
from unittest import mock

import psutil

from reelwright_flows.cluster.connection import OBJECT_STORE_BYTES, SAME_PRIORITY
from reelwright_flows.cluster.guards import PRIVATE, QUIET, private_cluster

ENVIRONMENT = QUIET | PRIVATE | SAME_PRIORITY
# By default a dead node is noticed after a quarter of a minute.
QUICK_HEALTH_CHECKS = {"health_check_period_ms": 1000, "health_check_failure_threshold": 3}


class LocalCluster:
    def __init__(self, **head):
        self._head = head
        self._stack = contextlib.ExitStack()
        self._cluster = None

    def __enter__(self):
        self._stack.enter_context(mock.patch.dict(os.environ, ENVIRONMENT))
        from ray.cluster_utils import Cluster

        self._stack.enter_context(private_cluster())
        self._cluster = Cluster(shutdown_at_exit=False)
        self._stack.callback(self._cluster.shutdown)
        self.head = self.add_node(
            **self._head, include_dashboard=False, no_monitor=True, _system_config=QUICK_HEALTH_CHECKS
        )
        self.address = self._cluster.address
        return self

    def __exit__(self, *exception):
        self._stack.close()

    def add_node(self, **options):
        small = {"object_store_memory": OBJECT_STORE_BYTES, "include_log_monitor": False}
        return self._cluster.add_node(node_ip_address="127.0.0.1", **small, **options)

    def processes(self, node):
        raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
        return [raylet, *raylet.children(recursive=True)]

    def kill_node(self, node):
        for process in self.processes(node):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self._cluster.remove_node(node, allow_graceful=False)
