"""Every use of Flower's internals in simulation. tests/test_flower_contract.py pins them."""

from flwr.app import Context, Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message as ProtoMessage
from flwr.supercore.run import Run as Run
from flwr.supercore.task_identity import TaskIdentity

RUN_ID = 1


def adopt_identity() -> None:
    """Let this process create messages."""
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = RUN_ID, 1, SUPERLINK_NODE_ID


def context(node_id: int = SUPERLINK_NODE_ID, **node_config: str) -> Context:
    """A node's context, or the coordinator's."""
    return Context(RUN_ID, node_id, dict(node_config), RecordDict(), {})


def serialise(message: Message, message_id: str | None = None) -> bytes:
    """A message as Flower's protobuf."""
    proto = message_to_proto(message)
    if message_id:
        proto.metadata.message_id = message_id
    return bytes(proto.SerializeToString())


def deserialise(content: bytes) -> Message:
    """The message that `serialise` was given."""
    return message_from_proto(ProtoMessage.FromString(content))
