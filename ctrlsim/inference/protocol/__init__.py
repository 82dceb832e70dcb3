"""How a method asks and is answered: the session, the learner, the driver and the journal."""
