class TapedModel: pass
