"""How a perturbation passes a jump: a *crossing*, where a declared event fires, or an undeclared *switch* of f or l."""
