"""A client generated from the contract. The arguments are two members' gRPC addresses."""

import sys
from pathlib import Path

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

sys.path.append(str(Path(__file__).parents[2] / "proto"))
pb, services = grpc.protos_and_services("larder/v1/cache.proto")
channels = [grpc.insecure_channel(address) for address in sys.argv[1:]]
one, other = (services.CacheStub(channel) for channel in channels)
ITEM = {"cache": "sessions", "key": b"k"}


def code(call, request):
    try:
        call(request)
    except grpc.RpcError as error:
        return error.code()


health = health_pb2_grpc.HealthStub(channels[0]).Check(health_pb2.HealthCheckRequest(service="larder.v1.Cache"))
assert health.status == health_pb2.HealthCheckResponse.SERVING
reflected = ProtoReflectionDescriptorDatabase(channels[0])
assert reflected.FindFileContainingSymbol("larder.v1.Cache").service[0].name == "Cache"

events = other.Watch(pb.WatchRequest(cache="sessions"))
assert next(events).kind == pb.Notification.READY
version = one.Put(pb.PutRequest(**ITEM, value=b"1", tags=["a/b"], if_version=0)).version
event = next(events)
assert (event.kind, event.key, event.version) == (pb.Notification.PUT, b"k", version)
assert code(other.Put, pb.PutRequest(**ITEM, if_version=0)) == grpc.StatusCode.ALREADY_EXISTS
assert code(other.Put, pb.PutRequest(**ITEM, if_version=version + 1)) == grpc.StatusCode.ABORTED
assert code(other.Get, pb.GetRequest(cache="none")) == grpc.StatusCode.NOT_FOUND

outcomes = other.Batch(
    pb.BatchRequest(
        calls=[
            pb.Call(increment=pb.IncrementRequest(**ITEM, by=4)),
            pb.Call(delete=pb.DeleteRequest(**ITEM, if_version=version)),
            pb.Call(get=pb.GetRequest(**ITEM)),
            pb.Call(put=pb.PutRequest(cache="sessions", key=b"h", fields=[pb.Field(name=b"f", value=b"v")])),
        ]
    )
).outcomes
assert (outcomes[0].increment.value, outcomes[1].error.code, outcomes[2].get.value) == (5, 10, b"5")
assert one.Get(pb.GetRequest(cache="sessions", key=b"h")).kind == "hash"
assert [key.key for key in one.Scan(pb.ScanRequest(cache="sessions", filter=pb.Filter(tags=["a"]))).keys] == [b"k"]
one.Flush(pb.FlushRequest(cache="sessions"))
assert one.Clear(pb.ClearRequest(cache="sessions", all=True)).removed == 2
assert one.Count(pb.CountRequest(cache="sessions")).items == 0
