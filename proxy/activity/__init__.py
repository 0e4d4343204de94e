"""What happens to each move while the proxy runs: old forms written, documents made current, and conflicts met."""
