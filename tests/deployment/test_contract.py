"""What the deployment relies on in Flower. After an upgrade, start here."""

import ast
from pathlib import Path

import pytest
from flwr.common import constant
from flwr.supercore import constant as core
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects
from flwr.superlink.routers.fleet.router import router

import fedeeg_client.deployment
import fedeeg_server.deployment
from fedeeg_common.deployment import fleet
from fedeeg_common.messages.wire import Envelope
from fedeeg_server.deployment import internals

PUBLIC = {"flwr.app", "flwr.clientapp", "flwr.serverapp"}
CONTENT = Envelope("a study", (b"an item",)).pack()


async def let_through(_key, _call, handler):
    return await handler()


@pytest.mark.parametrize("package", [fedeeg_client.deployment, fedeeg_server.deployment])
def test_one_module_of_each_side_uses_flowers_internals(package):
    users = set()
    for file in Path(package.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) else []
            if any(name.startswith("flwr") and name not in PUBLIC for name in names):
                users.add(file.name)
    assert users == {"internals.py"}


def test_every_fleet_route_is_served_or_left_out_on_purpose():
    left_out = ("register-node", "unregister-node", "get-fab", "confirm-message-received")
    known = internals.FLEET_PATHS | {f"/v1/fleet/{name}" for name in left_out}
    assert {route.path for route in router.routes} == known


def test_the_superlink_has_no_control_or_runtime_api_behind_the_port():
    paths = internals.SuperLink(let_through).app.openapi()["paths"]
    assert "/v1/fleet/get-run" in paths
    assert all(path.startswith("/v1/fleet/") for path in paths)


def test_the_limits_in_the_manual_are_flowers():
    assert (constant.SYSTEM_TIME_TOLERANCE, constant.TIMESTAMP_TOLERANCE) == (5, 300)
    assert core.OBJECT_PUSH_SESSION_TTL_SECONDS == 180
    assert fleet.LOST_SECONDS / constant.HEARTBEAT_PATIENCE >= constant.HEARTBEAT_MIN_INTERVAL


def test_an_envelope_is_three_objects():
    assert len(get_all_nested_objects(CONTENT)) + 1 == fleet.MAX_OBJECTS


def test_a_discarded_message_leaves_nothing_in_the_store():
    link = internals.SuperLink(let_through)
    node = link.register(b"a key")
    assert link.register(b"a key") == node != link.register(b"another")
    posted = link.post(node, "a bundle", internals.serialise(CONTENT))
    assert internals.deserialise(link.collect(posted)) == CONTENT
    link.discard(posted[-1], ())
    assert all(link.collect((name,)) is None for name in posted)
