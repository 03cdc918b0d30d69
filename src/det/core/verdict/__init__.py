"""How far to trust a result: the evidence, the one model of confidence, and the catalogue of doubts."""
