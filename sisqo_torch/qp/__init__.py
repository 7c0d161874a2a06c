"""The normal and dual steps that go with another optimizer's tangential step."""
