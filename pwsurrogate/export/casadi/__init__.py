"""The CasADi export."""
