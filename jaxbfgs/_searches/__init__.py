"""Line searches, each a state machine that asks for one evaluation at a time."""
