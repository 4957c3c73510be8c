"""The paper's steps, on one tap per subcarrier: Y = H·C + W."""
