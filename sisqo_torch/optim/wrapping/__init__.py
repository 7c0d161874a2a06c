"""The parts of `Constrained`: the normal and dual steps that go with another optimizer's tangential step."""
