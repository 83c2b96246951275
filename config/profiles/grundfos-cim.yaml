description: Grundfos MAGNA3 or E-pump with a CIM 200 (RTU) or CIM 500 (TCP)
sources:
  - github.com/nobrega8/mbmap-library, maps/grundfos/e-pumps
  - github.com/TRON4R/ha-grundfos-magna3-modbus
  - Grundfos CIU manual, p. 18
notes:
  - Untried on hardware.
  - Writing run also puts the pump under remote control, which setpoint needs. Declare both.
  - >-
    When its watchdog expires the pump goes to local mode, which need not mean stopped. So the
    watchdog is off by default and never counts as protection.
  - Registers 0 to 12 are treated as EEPROM (unconfirmed).

settings:
  control_mode:
    default: constant speed
    choices:
      constant speed: {code: 0}
      constant pressure: {code: 4}
      proportional pressure: {code: 6}
      constant flow: {code: 7}
  watchdog: {default: 0 s, description: 5 to 3600 s; 0 s leaves the pump's own setting}
  afterwards:
    description: The mode after a clean stop. In local mode the pump may start by itself
    default: remote
    choices:
      remote: {steps: []}
      local: {steps: [{write: {register: holding 100, bit: 0, value: 0}}]}

device:
  driver: modbus
  baud: 19200
  parity: even
  eeprom: {registers: "holding 0:12"}
  stop: $afterwards.steps
  watchdog:
    timeout: $watchdog
    register: holding 11
    disarm: {ensure: {register: holding 11, value: 0}}

points:
  run:
    register: holding 100
    bit: 1
    on: 3
    off: 1
    flags: &obeys_the_bus
      - {register: holding 200, bit: 8, healthy: 1, means: not available}  # remote
      - {register: holding 200, bit: 12}  # forced to local
  setpoint:
    register: holding 103
    type: u16
    scale: 0.01
    unit: "%"
    accepts: [0, 100]
    not_available: 0xFFFF
    needs: [{register: holding 101, value: $control_mode.code}, {register: holding 102, value: 0}]
    flags: *obeys_the_bus
  alarm_code: &reading {register: holding 204, type: u16, not_available: 0xFFFF, read_only: true}
  warning_code: {<<: *reading, register: holding 205}
  head: {<<: *reading, register: holding 300, scale: 0.001, unit: bar}
  flow: {<<: *reading, register: holding 301, scale: 0.1, unit: m3/h}
  speed: {<<: *reading, register: holding 303, unit: 1/min}
  setpoint_in_effect: {<<: *reading, register: holding 307, scale: 0.01, unit: "%"}
  power: {<<: *reading, register: holding 311, type: u32, not_available: 0xFFFFFFFF, unit: W}
  temperature: {<<: *reading, register: holding 321, scale: 0.01, offset: -273.15, unit: degC}
  rotating: &status {register: holding 200, bit: 6, not_available: 0xFFFF, read_only: true}
  remote: {<<: *status, bit: 8}
  alarm: {<<: *status, bit: 10}
  warning: {<<: *status, bit: 11}
