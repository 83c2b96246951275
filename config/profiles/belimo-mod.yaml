description: Belimo ..24A-MOD valve actuator (not the UK24MOD gateway)
sources:
  - github.com/nobrega8/mbmap-library, maps/belimo/air-water-actuators
  - Belimo VAV-Compact Modbus register list 2019-03, pp. 4-6
notes:
  - Untried on hardware.
  - The set-point is spread between the actuator's Min and Max. 0 % closes the valve only if Min is 0.
  - The set-point is written again at every read, because only that is said to feed the watchdog.
  - Registers from 100 up are treated as EEPROM (unconfirmed).

settings:
  watchdog: {default: 30 s, description: Up to 3600 s; 0 s leaves the actuator's own setting}
  fail_position:
    description: Where the watchdog takes the valve. It protects the output if that is its safe value
    default: closed
    choices:
      closed: {code: 1, percent: 0}
      open: {code: 2, percent: 100}
      middle: {code: 3, percent: null}

device:
  driver: modbus
  baud: 38400
  stop_bits: 2
  eeprom: {registers: "holding 100:199"}
  watchdog:
    timeout: $watchdog
    register: holding 109
    arm: {register: holding 108, value: $fail_position.code}
    disarm: {ensure: {register: holding 108, value: 0}}

points:
  setpoint:
    register: holding 0
    type: u16
    scale: 0.01
    unit: "%"
    accepts: [0, 100]
    not_available: 0xFFFF
    refresh: true
    after_watchdog: $fail_position.percent
    needs: {register: holding 1, value: 0}  # any override beats the set-point
    flags: {register: holding 104, bit: 9}  # the gear is disengaged
    expect: {register: holding 118, value: 1, remedy: set the actuator's set-point source to bus}
  position: {register: holding 4, type: u16, scale: 0.01, unit: "%", not_available: 0xFFFF, read_only: true}
  travel_increased: &status {register: holding 104, bit: 1, not_available: 0xFFFF, read_only: true}
  blocked: {<<: *status, bit: 2}
  busy: {<<: *status, bit: 8}
  disengaged: {<<: *status, bit: 9}
  watchdog_fired: {<<: *status, bit: 10}
