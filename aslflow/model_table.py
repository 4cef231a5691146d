"""The table of models. It holds only text, so that the parser can list them without importing numpy.

Each line is a model's name and its class in `aslflow/methods/models/`. `--model auto` takes the first that applies.
"""

MODELS = {
    "scanner": "scanner.ScannerMap",
    "vsasl": "velocity_selective.VelocitySelective",
    "multi-echo": "multi_echo.MultiEcho",
    "look-locker": "look_locker.LookLocker",
    "fair-t1": "fair_t1.FairT1",
    "steady-state": "steady_state.SteadyState",
    "kinetic": "kinetic.Kinetic",
    "consensus": "consensus.Consensus",
}
