"""The MongoDB wire protocol as functions of bytes. Nothing here touches a socket."""
