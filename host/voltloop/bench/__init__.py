"""`voltloop bench`: a real-time run that a presenter steers from a live page.

    rig's process                        page's process              browser
    live.Bench ── Frame ──> pipe ──>     server, view, figures  <──  polls for the newest frame
               <─ Command ─ pipe <──                            <──  posts each control

The rig waits for neither of the others.
"""
