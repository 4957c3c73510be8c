name: tdl_c
delay_spread_ns: 100
