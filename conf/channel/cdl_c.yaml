name: cdl_c
delay_spread_ns: 100
