name: cdl_d
delay_spread_ns: 100
