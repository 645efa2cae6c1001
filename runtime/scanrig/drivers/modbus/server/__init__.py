"""Tags served over Modbus TCP, a serial line, or RTU frames over TCP."""
