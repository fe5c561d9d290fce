"""``regulate``, and the ``Regulator`` that it returns."""
