description: Waveshare Modbus RTU Relay, 8 channels
sources:
  - waveshare.com/wiki, as quoted by public drivers
  - github.com/pradki/waveshare-mqtt-gateway and kimanijo/drivers-docs
notes:
  - Untried on hardware.
  - The Ethernet version takes a link like rtu+tcp://192.0.2.1:4196.
  - >-
    The board has no watchdog. With the watchdog setting, a relay is switched on for that long at
    every read, so it drops out when the controller is gone. That a new pulse restarts the
    countdown has been reported only for a 30-channel board. Try it on yours before you rely on it.

settings:
  watchdog: {default: 0 s, description: How long a relay stays on without the controller; 0 s for ever}

device:
  driver: modbus
  baud: 9600
  identity: {firmware: holding 0x8000}
  never_write: [coil 0xFF, holding 0x2000, holding 0x4000]  # all relays, serial format, unit

points:
  relay_1: {register: coil 0, timed_on: {register: coil 0x200, tick: 0.1 s, timeout: $watchdog}}
  relay_2: {register: coil 1, timed_on: {register: coil 0x201, tick: 0.1 s, timeout: $watchdog}}
  relay_3: {register: coil 2, timed_on: {register: coil 0x202, tick: 0.1 s, timeout: $watchdog}}
  relay_4: {register: coil 3, timed_on: {register: coil 0x203, tick: 0.1 s, timeout: $watchdog}}
  relay_5: {register: coil 4, timed_on: {register: coil 0x204, tick: 0.1 s, timeout: $watchdog}}
  relay_6: {register: coil 5, timed_on: {register: coil 0x205, tick: 0.1 s, timeout: $watchdog}}
  relay_7: {register: coil 6, timed_on: {register: coil 0x206, tick: 0.1 s, timeout: $watchdog}}
  relay_8: {register: coil 7, timed_on: {register: coil 0x207, tick: 0.1 s, timeout: $watchdog}}
