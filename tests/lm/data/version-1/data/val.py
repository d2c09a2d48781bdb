print('the validation text')
print('the validation text')
print('the validation text')
