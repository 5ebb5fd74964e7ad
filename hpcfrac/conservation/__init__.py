"""Densities, fluxes and balances of the p*q conservation laws."""
