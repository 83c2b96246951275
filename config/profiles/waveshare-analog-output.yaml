description: Waveshare Modbus RTU Analog Output 8CH
sources:
  - waveshare.com/wiki, as quoted by public drivers
  - github.com/pradki/waveshare-mqtt-gateway and kimanijo/drivers-docs
notes:
  - Untried on hardware.
  - No watchdog is documented, nor the state at power-on. Assume that the outputs hold.

settings:
  signal:
    description: What the outputs are given in. Volts need version (B)
    default: mA
    choices:
      mA: {unit: mA, scale: 0.001, offset: 0, top: 20}
      V: {unit: V, scale: 0.001, offset: 0, top: 10}
      percent of 4-20 mA: {unit: "%", scale: 0.00625, offset: -25, top: 100}
      percent of 0-10 V: {unit: "%", scale: 0.01, offset: 0, top: 100}

device:
  driver: modbus
  baud: 9600
  identity: {firmware: holding 0x8000}
  never_write: [holding 0x2000, holding 0x4000]  # serial format, unit

points:
  output_1: &output
    register: holding 0
    type: u16
    scale: $signal.scale
    offset: $signal.offset
    unit: $signal.unit
    accepts: [0, $signal.top]
  output_2: {<<: *output, register: holding 1}
  output_3: {<<: *output, register: holding 2}
  output_4: {<<: *output, register: holding 3}
  output_5: {<<: *output, register: holding 4}
  output_6: {<<: *output, register: holding 5}
  output_7: {<<: *output, register: holding 6}
  output_8: {<<: *output, register: holding 7}
