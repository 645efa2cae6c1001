"""The OPC UA and Modbus servers for the plant's SCADA."""
