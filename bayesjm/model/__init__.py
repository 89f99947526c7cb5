"""The model itself: its parts, their layout, the likelihood and the event's law."""

from bayesjm.moved import lazily

__getattr__ = lazily(__name__, JointModel="bayesjm.joint_model")
