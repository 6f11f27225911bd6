"""What evolves. The built-in models are here, and `Equations` and `Function` take users' own."""

from bamcafe_ext.models.built_in import (
    DoubleGyre,
    Lorenz96,
    Lorenz96SP,
    Lorenz96TwoLayer,
    RechargeOscillator,
    Triad,
    TriadOU,
)

__all__ = ["DoubleGyre", "Lorenz96", "Lorenz96SP", "Lorenz96TwoLayer", "RechargeOscillator", "Triad", "TriadOU"]
