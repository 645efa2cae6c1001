"""The operator's web pages, and the HTTP and WebSocket API behind them."""
