"""`margin`: the least change of many parameters that changes an equilibrium's stability."""
