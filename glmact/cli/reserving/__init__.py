"""The parts of ``glmact reserve`` that are not one method's."""
