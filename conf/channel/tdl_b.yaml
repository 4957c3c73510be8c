name: tdl_b
delay_spread_ns: 100
