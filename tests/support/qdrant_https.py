"""qdrant-client's local mode behind the REST routes and gRPC calls that the server store uses."""

import json
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import trustme
from pydantic_core import to_json
from qdrant_client import grpc as calls
from qdrant_client import models
from qdrant_client.conversions.conversion import GrpcToRest, RestToGrpc

from tests.support.stores import LocalQdrant


class QdrantOverHttps:
    """Its data and its port outlast each `listening` block. Several may be nodes with the same `local` data.

    `refuse` is shown each REST request's method, route and body, and may give (status, words, headers).
    """

    def __init__(self, folder, api_key, local=None):
        self.local, self.ca_file, self._api_key, self._port = (
            local or LocalQdrant(),
            folder / "qdrant-ca.pem",
            api_key,
            0,
        )
        self.version, self.refuse, self.requests, self.vectors_over_grpc = "1.19.0", lambda *_: None, [], 0
        self.grpc_is_away = False
        if not (folder / "qdrant-ca.key").exists():
            (made := trustme.CA()).cert_pem.write_to_path(self.ca_file)
            made.private_key_pem.write_to_path(folder / "qdrant-ca.key")
        authority = trustme.CA.from_pem(self.ca_file.read_bytes(), (folder / "qdrant-ca.key").read_bytes())
        self._certificate, self._tls = authority.issue_cert("127.0.0.1"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._certificate.configure_cert(self._tls)

    def _answer(self, method, collection, route, body):
        local = self.local
        match method, route:
            case "GET", "collections" if not collection:
                return local.get_collections()
            case "GET", "cluster":
                shard = {"shard_id": 0, "points_count": 0, "state": "Active"}
                return {
                    "peer_id": 1,
                    "shard_count": 1,
                    "local_shards": [shard],
                    "remote_shards": [],
                    "shard_transfers": [],
                }
            case "GET", "exists":
                return {"exists": local.collection_exists(collection)}
            case "GET", "":
                return local.get_collection(collection)
            case "PUT", "":
                return local.create_collection(collection, models.CreateCollection(**body).vectors)
            case "PUT", "index":
                return local.create_payload_index(
                    collection, body["field_name"], models.CreateFieldIndex(**body).field_schema
                )
            case "PUT", "points":
                upsert = models.PointsList(**body)
                return local.upsert(collection, upsert.points, update_mode=upsert.update_mode)
            case "POST", "points":
                return local.retrieve(collection, body["ids"], body["with_payload"], body["with_vector"])
            case "POST", "points/payload":
                return local.set_payload(collection, body["payload"], body["points"])
            case "POST", "points/scroll":
                scroll = models.ScrollRequest(**body)
                points, offset = local.scroll(collection, scroll.filter, scroll.limit, offset=scroll.offset)
                return {"points": points, "next_page_offset": offset}
            case "POST", "points/delete":
                return local.delete(
                    collection, (models.FilterSelector if "filter" in body else models.PointIdsList)(**body)
                )
            case "POST", "points/query/batch":
                return local.query_batch_points(collection, models.QueryRequestBatch(**body).searches)
        raise NotImplementedError(f"{method} {route}")

    @contextmanager
    def listening(self):
        qdrant = self

        class Handler(BaseHTTPRequestHandler):
            def reply(self):
                body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
                collection, _, route = self.path.partition("?")[0].removeprefix("/collections/").partition("/")
                qdrant.requests.append((self.command, route, body))
                status, words, headers = qdrant.refuse(self.command, route, body) or (200, "", {})
                if self.path == "/":
                    status, data = 200, to_json({"title": "qdrant", "version": qdrant.version})
                elif self.headers.get("api-key") != qdrant._api_key:
                    status, data = 401, b"Invalid API key or JWT"
                elif status != 200:
                    data = to_json({"status": {"error": words}, "time": 0})
                else:
                    data = to_json({"result": qdrant._answer(self.command, collection, route, body)})
                self.send_response(status)
                for name, value in headers.items():
                    self.send_header(name, value)
                self.send_header("Content-Length", str(len(data)))
                self.end_headers()
                self.wfile.write(data)

            do_GET = do_PUT = do_POST = reply

            def log_message(self, *_):
                pass

        with ThreadingHTTPServer(("127.0.0.1", self._port), Handler) as server:
            self._port, server.socket = server.server_port, self._tls.wrap_socket(server.socket, server_side=True)
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            try:
                yield f"https://127.0.0.1:{self._port}"
            finally:
                server.shutdown()

    @contextmanager
    def listening_for_grpc(self):
        """Yields the port. Messages are read and written by qdrant-client's own conversions."""
        qdrant = self

        class Points(calls.PointsServicer):
            def Upsert(self, request, context):
                self.check(context)
                assert request.wait and request.ordering.type == calls.WriteOrderingType.Strong
                qdrant.vectors_over_grpc += len(request.points)
                qdrant.local.upsert(request.collection_name, [*map(GrpcToRest.convert_point_struct, request.points)])
                return calls.PointsOperationResponse(result=calls.UpdateResult(status=calls.UpdateStatus.Completed))

            def Get(self, request, context):
                self.check(context)
                ids, names = [each.uuid for each in request.ids], list(request.with_vectors.include.names)
                found = qdrant.local.retrieve(request.collection_name, ids, request.with_payload.enable, names or False)
                qdrant.vectors_over_grpc += len(found) * bool(names)
                return calls.GetResponse(result=map(RestToGrpc.convert_record, found))

            def check(self, context):
                if qdrant.grpc_is_away:
                    context.abort(grpc.StatusCode.UNAVAILABLE, "restarting")
                if dict(context.invocation_metadata()).get("api-key") != qdrant._api_key:
                    context.abort(grpc.StatusCode.UNAUTHENTICATED, "Invalid API key or JWT")

        server = grpc.server(ThreadPoolExecutor(2), options=[("grpc.max_receive_message_length", -1)])
        calls.add_PointsServicer_to_server(Points(), server)
        pair = self._certificate.private_key_pem.bytes(), self._certificate.cert_chain_pems[0].bytes()
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
        server.start()
        try:
            yield port
        finally:
            server.stop(0).wait()
