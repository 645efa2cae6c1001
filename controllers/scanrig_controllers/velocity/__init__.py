"""Control of an outlet by the velocity of the flow, after Maida, Paulen and Corriou."""
