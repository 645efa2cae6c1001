"""The nonlinear cascade of Štampar, Sokolič and Karer, for a jacketed reactor."""
