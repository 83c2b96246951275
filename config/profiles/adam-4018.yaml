description: Advantech ADAM-4018+ or ADAM-4118 thermocouple module
sources:
  - github.com/nobrega8/mbmap-library, maps/advantech
  - github.com/SolarNetwork/solarnetwork-node, net.solarnetwork.node.hw.advantech
notes:
  - Untried on hardware.
  - The module ships speaking Advantech ASCII. Switch it to Modbus with Advantech's utility.
  - Sources differ on the scale. Check 'counts' against a known temperature.
  - Types J, K and E cannot show frost. The ends of the range are flagged as out of range.

settings:
  thermocouple:
    description: The range that the module is set to. For a second range, declare a second device
    default: K
    choices:
      J: {code: 0x0E, low: 0, high: 760}
      K: {code: 0x0F, low: 0, high: 1370}
      T: {code: 0x10, low: -100, high: 400}
      E: {code: 0x11, low: 0, high: 1000}
  counts:
    description: unsigned spreads 0 to 65535 over the range; signed (a 4118 driver) makes 32767 its top
    default: unsigned
    choices:
      unsigned: {type: u16, full: 65535, from_low: 1, ends: [0], open: [0xFFFF]}
      signed: {type: s16, full: 32767, from_low: 0, ends: [0x7FFF, 0x8000], open: []}
  burnout_coils:
    description: Where the open-sensor flags start. 200 on the 4018+; a 4118 driver uses 0
    default: 200
    choices:
      200: {c0: 200, c1: 201, c2: 202, c3: 203, c4: 204, c5: 205, c6: 206, c7: 207}
      0: {c0: 0, c1: 1, c2: 2, c3: 3, c4: 4, c5: 5, c6: 6, c7: 7}

device:
  driver: modbus
  baud: 9600
  identity: {model: holding 210}

points:
  temperature_0: &thermocouple
    register: holding 0
    type: $counts.type
    scale: ($thermocouple.high - $thermocouple.low * $counts.from_low) / $counts.full
    offset: $thermocouple.low * $counts.from_low
    unit: degC
    read_only: true
    out_of_range: $counts.ends
    open_sensor: $counts.open
    flags: {register: coil $burnout_coils.c0, means: open sensor}
    expect:
      - {register: holding 200, value: $thermocouple.code, remedy: &range "set 'thermocouple' to the range of this input"}
      - {register: holding 220, bit: 0, value: 1, remedy: &enable enable this input in the module}
  temperature_1:
    <<: *thermocouple
    register: holding 1
    flags: {register: coil $burnout_coils.c1, means: open sensor}
    expect:
      - {register: holding 201, value: $thermocouple.code, remedy: *range}
      - {register: holding 220, bit: 1, value: 1, remedy: *enable}
  temperature_2:
    <<: *thermocouple
    register: holding 2
    flags: {register: coil $burnout_coils.c2, means: open sensor}
    expect:
      - {register: holding 202, value: $thermocouple.code, remedy: *range}
      - {register: holding 220, bit: 2, value: 1, remedy: *enable}
  temperature_3:
    <<: *thermocouple
    register: holding 3
    flags: {register: coil $burnout_coils.c3, means: open sensor}
    expect:
      - {register: holding 203, value: $thermocouple.code, remedy: *range}
      - {register: holding 220, bit: 3, value: 1, remedy: *enable}
  temperature_4:
    <<: *thermocouple
    register: holding 4
    flags: {register: coil $burnout_coils.c4, means: open sensor}
    expect:
      - {register: holding 204, value: $thermocouple.code, remedy: *range}
      - {register: holding 220, bit: 4, value: 1, remedy: *enable}
  temperature_5:
    <<: *thermocouple
    register: holding 5
    flags: {register: coil $burnout_coils.c5, means: open sensor}
    expect:
      - {register: holding 205, value: $thermocouple.code, remedy: *range}
      - {register: holding 220, bit: 5, value: 1, remedy: *enable}
  temperature_6:
    <<: *thermocouple
    register: holding 6
    flags: {register: coil $burnout_coils.c6, means: open sensor}
    expect:
      - {register: holding 206, value: $thermocouple.code, remedy: *range}
      - {register: holding 220, bit: 6, value: 1, remedy: *enable}
  temperature_7:
    <<: *thermocouple
    register: holding 7
    flags: {register: coil $burnout_coils.c7, means: open sensor}
    expect:
      - {register: holding 207, value: $thermocouple.code, remedy: *range}
      - {register: holding 220, bit: 7, value: 1, remedy: *enable}
