name: scanrig

services:
  scanrig:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    init: true
    stop_grace_period: 30s
    # Loopback then means the gateway, and scada.modbus.writers sees each client's own address.
    network_mode: host
    volumes:
      # The folder and not the file: an editor replaces the file, and a reload must see that.
      - /etc/scanrig:/etc/scanrig:ro
      - state:/var/lib/scanrig
    # devices:
    #   - /dev/ttyUSB0:/dev/ttyUSB0
    ulimits:
      rtprio: 99
      memlock: -1
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    logging:
      driver: local

volumes:
  state:
