"""R's objects as inputs. Importing this neither needs nor starts R."""
