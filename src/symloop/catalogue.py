"""The shipped studies, known without importing any of them."""

SHIPPED = {
    "nitrogen-lqr": "LQR with a Kalman filter on a 12-state nitrogen removal plant",
    "nitrogen-mpc": "the same plant under MPC at 15-minute samples, beside retuned LQRs",
    "nitrogen": "the same plant under a controller with a positive-invariance certificate",
    "oxygen": "generic model control of dissolved oxygen, with an uncertainty observer",
    "chemostat": "multi-model PI control of a continuous bioreactor",
    "coordinated": "decentralised LQ control of a basin and its settler",
    "bsm1": "the IWA benchmark BSM1 under its default PI loops",
    "bsm1-ammonium": "BSM1 with an ammonium cascade over the oxygen loops",
    "column": "Wood and Berry's distillation column: two PI loops and four dead times",
    "cart-pole": "an inverted pendulum, from sympy.physics.mechanics",
}


def module_of(study: str) -> str:
    """Return the full name of the module that holds a shipped study."""
    return f"symloop.studies.{study.replace('-', '_')}"
