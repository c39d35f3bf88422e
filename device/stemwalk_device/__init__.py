"""The pole: sensors, capture and the phone page. Imports only `stemwalk_shared`."""
