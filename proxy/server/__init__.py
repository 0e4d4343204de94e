"""The listening side of the proxy: connections, the relay, and the way to the upstream server."""
