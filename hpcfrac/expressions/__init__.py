"""Parse, differentiate, evaluate and compile formulas, and read the tables that they call."""
