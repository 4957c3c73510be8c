"""The paper's steps, on one tap per subcarrier: Y = H·C + W, where C is the symbols D plus their interference.

`pilots` gives the first H. Each iteration then estimates C and D from H (`symbols`), and H from C (`channel`).
`blind`, `weighted` and `equal_gain` hold the steps that those variants replace.
"""
