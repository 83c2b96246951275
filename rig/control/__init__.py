"""PID, tuning and steady state: functions of values and time, with no I/O."""
