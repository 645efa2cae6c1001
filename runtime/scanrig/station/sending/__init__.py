"""What a real run sends to the outside: notifications, the heartbeat and MQTT."""
