description: Stiebel Eltron heat pump with a WPM controller, through the ISG gateway
sources:
  - github.com/ThyMYthOS/python-stiebel-eltron, api/*.csv
  - github.com/nobrega8/mbmap-library, maps/stiebel-eltron/isg
  - github.com/pail23/stiebel_eltron_isg_component
notes:
  - Untried on hardware.
  - The ISG needs its Modbus extension. LWZ and WPM G controllers have other registers.
  - >-
    mode is 1 standby, 2 programme, 3 comfort, 4 eco or 5 hot water only. 0 is emergency operation,
    not off, and cannot be written.
  - The mode and the set-points are kept in EEPROM. No watchdog is documented.

settings:
  flow_scale: {default: 0.01, choices: [0.01, 0.1], description: In l/min; older manuals give 0.1}
  write_cycles: {default: 100000, description: Changes that the EEPROM survives (assumed)}
  fixed_value_off: {default: 0x9000, description: What fixed_setpoint holds when off (unconfirmed)}

device:
  driver: modbus
  max_gap: 16
  eeprom: {registers: "holding 1500:1518", write_cycles: $write_cycles}
  never_write: "holding 1519:1520"  # reset, and restart of the gateway

points:
  outside_temperature: &celsius {register: input 506, type: s16, scale: 0.1, unit: degC, not_available: 0x8000}
  flow_temperature: {<<: *celsius, register: input 512}
  return_temperature: {<<: *celsius, register: input 515}
  buffer_temperature: {<<: *celsius, register: input 517}
  source_temperature: {<<: *celsius, register: input 535}
  pressure: {register: input 519, type: s16, scale: 0.01, unit: bar, not_available: 0x8000}
  flow: {register: input 520, type: s16, scale: $flow_scale, unit: l/min, not_available: 0x8000}
  fault: {register: input 2503, bit: 0, not_available: 0x8000}
  defrosting: {register: input 2505, bit: 0, not_available: 0x8000}
  fault_code: {register: input 2506, type: u16, not_available: 0x8000}
  mode: {register: holding 1500, type: u16, accepts: [1, 5], not_available: 0x8000}
  comfort_setpoint: {<<: *celsius, register: holding 1501, accepts: [5, 30]}
  hot_water_setpoint: {<<: *celsius, register: holding 1509, accepts: [10, 60]}
  fixed_setpoint:
    <<: *celsius
    register: holding 1507
    accepts: [20, 70]
    not_available: [0x8000, $fixed_value_off]
