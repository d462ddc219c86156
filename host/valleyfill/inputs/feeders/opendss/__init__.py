"""The reader of OpenDSS models, through OpenDSSDirect.py."""
