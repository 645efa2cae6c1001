"""The station process: the historian, the web pages and the servers for SCADA."""
