description: Advantech ADAM-6018 thermocouple module
sources:
  - github.com/nobrega8/mbmap-library, maps/advantech
  - github.com/SolarNetwork/solarnetwork-node, net.solarnetwork.node.hw.advantech
notes:
  - Untried on hardware.
  - The range cannot be read from the module. Check the setting against a known temperature.
  - Types J, K and E cannot show frost. The bottom of the range is flagged as out of range.
  - No watchdog is documented. Assume that the digital outputs hold.

settings:
  thermocouple:
    description: The range that the module is set to. For a second range, declare a second device
    default: K
    choices:
      J: {code: 0x0E, low: 0, high: 760}
      K: {code: 0x0F, low: 0, high: 1370}
      T: {code: 0x10, low: -100, high: 400}
      E: {code: 0x11, low: 0, high: 1000}
  open_value: {default: 0xFFFF, description: What an open input reads (unconfirmed)}

device:
  driver: modbus

points:
  temperature_0: &thermocouple
    register: holding 0
    type: u16
    scale: ($thermocouple.high - $thermocouple.low) / 65535
    offset: $thermocouple.low
    unit: degC
    read_only: true
    out_of_range: 0
    open_sensor: $open_value
    flags: {register: coil 120, means: open sensor}
  temperature_1: {<<: *thermocouple, register: holding 1, flags: {register: coil 121, means: open sensor}}
  temperature_2: {<<: *thermocouple, register: holding 2, flags: {register: coil 122, means: open sensor}}
  temperature_3: {<<: *thermocouple, register: holding 3, flags: {register: coil 123, means: open sensor}}
  temperature_4: {<<: *thermocouple, register: holding 4, flags: {register: coil 124, means: open sensor}}
  temperature_5: {<<: *thermocouple, register: holding 5, flags: {register: coil 125, means: open sensor}}
  temperature_6: {<<: *thermocouple, register: holding 6, flags: {register: coil 126, means: open sensor}}
  temperature_7: {<<: *thermocouple, register: holding 7, flags: {register: coil 127, means: open sensor}}
  output_0: {register: coil 16}
  output_1: {register: coil 17}
  output_2: {register: coil 18}
  output_3: {register: coil 19}
  output_4: {register: coil 20}
  output_5: {register: coil 21}
  output_6: {register: coil 22}
  output_7: {register: coil 23}
