"""Servers that offer tags to other programs over Modbus and OPC UA."""
