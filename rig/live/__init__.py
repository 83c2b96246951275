"""Page, queue, MQTT and alerts: listeners that cannot hurt a run."""
