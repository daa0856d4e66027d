"""Where samples come from: recorded files, MQTT, the simulator."""
